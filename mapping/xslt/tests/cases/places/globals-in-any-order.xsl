<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:variable name="report"><xsl:call-template name="report"/></xsl:variable>
  <xsl:variable name="mean" select="$total div count($open)"/>
  <xsl:variable name="total" select="sum($open/visits)"/>
  <xsl:variable name="open" select="places/place[not(@closed)]"/>
  <xsl:template name="report"><report><mean><xsl:value-of select="$mean"/></mean></report></xsl:template>
  <xsl:template match="/">
    <xsl:variable name="total" select="$total + 1"/>
    <out shadowed="{$total}"><xsl:copy-of select="$report"/></out>
  </xsl:template>
</xsl:stylesheet>
