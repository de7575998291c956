<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/"><xsl:apply-templates select="//route[1]"/></xsl:template>
  <xsl:template match="route" name="leg">
    <xsl:param name="km" select="0"/>
    <xsl:param name="total" select="$km + @km"/>
    <leg to="{@to}" km="{$total}">
      <xsl:apply-templates select="../route[@from = current()/@to]">
        <xsl:with-param name="km" select="$total"/>
        <xsl:with-param name="unused" select="."/>
      </xsl:apply-templates>
    </leg>
  </xsl:template>
</xsl:stylesheet>
