<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <out><xsl:apply-templates select="//routes"><xsl:with-param name="unit" select="'km'"/></xsl:apply-templates></out>
  </xsl:template>
  <xsl:template match="route"><xsl:param name="unit" select="'none'"/><xsl:value-of select="concat(@km, $unit)"/></xsl:template>
</xsl:stylesheet>
