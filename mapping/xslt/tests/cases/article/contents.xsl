<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/"><ol><xsl:apply-templates select="article/section"/></ol></xsl:template>
  <xsl:template match="section">
    <li depth="{count(ancestor::*)}">
      <xsl:for-each select="ancestor-or-self::section">
        <xsl:value-of select="count(preceding-sibling::section) + 1"/>.</xsl:for-each>
      <xsl:value-of select="concat(' ', title)"/>
      <xsl:apply-templates select="section"/>
    </li>
  </xsl:template>
</xsl:stylesheet>
